# Loads ratings.csv into the store "ratings", which stays up when the job has ended.
# Put your bucket's name in place of my-bucket.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: qiray-ingest
spec:
  clusterSelector:
    ray.io/cluster: qiray
  entrypoint: >-
    python jobs/ingest.py s3://my-bucket/ratings.csv
    --name ratings --path s3://my-bucket/ratings.qiray --shards 4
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
          image: qiray:0.2.1
          securityContext:
            allowPrivilegeEscalation: false
            capabilities:
              drop: [ALL]
          resources:
            requests: {cpu: 250m, memory: 256Mi}
            limits: {memory: 1Gi}
