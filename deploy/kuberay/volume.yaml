# Every pod mounts this at /data. Its storage class must support file locks and fsync, as NFSv4 and CephFS do.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: qiray-data
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests:
      storage: 100Gi
