apiVersion: ray.io/v1
kind: RayCluster
metadata:
  name: qiray
spec:
  rayVersion: "2.61.0"
  # KubeRay makes a token, keeps it in a Secret, and gives it to the pods and to the jobs' submitters.
  authOptions:
    mode: token
  headGroupSpec:
    serviceType: ClusterIP
    rayStartParams:
      # qiray puts no shard on a head without CPUs.
      num-cpus: "0"
    template:
      spec:
        automountServiceAccountToken: false
        securityContext: &pod-security
          runAsNonRoot: true
          runAsUser: 1000
          runAsGroup: 1000
          seccompProfile:
            type: RuntimeDefault
        containers:
          - name: ray-head
            image: qiray:0.2.1
            securityContext: &container-security
              allowPrivilegeEscalation: false
              capabilities:
                drop: [ALL]
            resources:
              requests: {cpu: "2", memory: 8Gi}
              limits: {cpu: "2", memory: 8Gi}
            # Jobs run on the head. A store's shards get its keys from the job that opens it.
            envFrom: &bucket
              - secretRef: {name: qiray-bucket}
  workerGroupSpecs:
    - groupName: shards
      replicas: 2
      minReplicas: 2
      maxReplicas: 2
      rayStartParams: {}
      template:
        spec:
          automountServiceAccountToken: false
          securityContext: *pod-security
          topologySpreadConstraints:
            - maxSkew: 1
              topologyKey: kubernetes.io/hostname
              whenUnsatisfiable: ScheduleAnyway
              labelSelector:
                matchLabels: {ray.io/cluster: qiray, ray.io/group: shards}
          containers:
            - name: ray-worker
              image: qiray:0.2.1
              securityContext: *container-security
              resources:
                requests: {cpu: "4", memory: 16Gi}
                limits: {cpu: "4", memory: 16Gi}
              # For tasks that read or write the bucket themselves.
              envFrom: *bucket
