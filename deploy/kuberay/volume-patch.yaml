# A JSON patch that gives raycluster.yaml the shared volume in place of the bucket. See docs/cluster.md.
- {op: remove, path: /spec/headGroupSpec/template/spec/containers/0/envFrom}
- op: add
  path: /spec/headGroupSpec/template/spec/containers/0/volumeMounts
  value: [{name: data, mountPath: /data}]
- op: add
  path: /spec/headGroupSpec/template/spec/volumes
  value: [{name: data, persistentVolumeClaim: {claimName: qiray-data}}]
- {op: remove, path: /spec/workerGroupSpecs/0/template/spec/containers/0/envFrom}
- op: add
  path: /spec/workerGroupSpecs/0/template/spec/containers/0/volumeMounts
  value: [{name: data, mountPath: /data}]
- op: add
  path: /spec/workerGroupSpecs/0/template/spec/volumes
  value: [{name: data, persistentVolumeClaim: {claimName: qiray-data}}]
