# The alternative to a bucket. With volume-patch.yaml, every pod mounts this at /data.
# Its storage class must support file locks and fsync, as NFSv4 and CephFS do. fsGroup does not apply to most
# ReadWriteMany volumes, so make the volume writable by user 1000 on its server or in its storage class.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: qiray-data
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests:
      storage: 100Gi
