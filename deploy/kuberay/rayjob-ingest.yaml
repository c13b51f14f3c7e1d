# Loads /data/ratings.csv into the store "ratings", which stays up when the job has ended.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: qiray-ingest
spec:
  clusterSelector:
    ray.io/cluster: qiray
  entrypoint: python jobs/ingest.py /data/ratings.csv --name ratings --path /data/ratings.qiray --shards 4
  submitterPodTemplate:
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 1000
        runAsGroup: 1000
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: submitter
          image: qiray:0.1.0
          securityContext:
            allowPrivilegeEscalation: false
            capabilities:
              drop: [ALL]
          resources:
            requests: {cpu: 250m, memory: 256Mi}
            limits: {memory: 1Gi}
