# Attaches to the store "ratings", fits it, and recommends for two users. Apply it after rayjob-ingest.yaml.
# Put your bucket's name in place of my-bucket.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: qiray-recommend
spec:
  clusterSelector:
    ray.io/cluster: qiray
  entrypoint: python jobs/recommend.py 1 2 --name ratings --out s3://my-bucket/recommendations.parquet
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
