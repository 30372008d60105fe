# Apart from kuberay.yaml, so that deleting the cluster keeps the results.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: musik-results
spec:
  accessModes: [ReadWriteOnce]  # Only the head mounts it.
  resources:
    requests:
      storage: 20Gi
