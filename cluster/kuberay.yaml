# A Ray cluster on Kubernetes that grows to 128 cores and 4 GPUs, and shrinks back to its head.
# Needs the KubeRay operator, 1.6 or later. `make kuberay-apply IMAGE=...` fills in the image.
apiVersion: ray.io/v1
kind: RayCluster
metadata:
  name: musik
spec:
  rayVersion: "2.61.0"
  authOptions:
    mode: token  # The operator makes a Secret, and gives its token to every Ray container.
  enableInTreeAutoscaling: true
  autoscalerOptions:
    version: v2
    idleTimeoutSeconds: 300

  headGroupSpec:  # Runs the driver and holds the results.
    rayStartParams:
      num-cpus: "0"
    template:
      spec:
        securityContext: &user
          runAsNonRoot: true
          runAsUser: 1000
          fsGroup: 1000
        containers:
          - name: ray
            image: musik:latest
            env: &env
              - {name: RAY_USAGE_STATS_ENABLED, value: "0"}
              - {name: RAY_USAGE_STATS_REPORT_URL, value: "http://127.0.0.1:9/"}
            resources:
              requests: {cpu: "2", memory: 8Gi}
              limits: {cpu: "2", memory: 8Gi}
            volumeMounts:
              - {name: results, mountPath: /results}
        volumes:
          - name: results
            persistentVolumeClaim:
              claimName: musik-results

  workerGroupSpecs:
    - groupName: rollout
      replicas: 0
      minReplicas: 0
      maxReplicas: 16
      rayStartParams: {}
      template:
        spec:
          securityContext: *user
          containers:
            - name: ray
              image: musik:latest
              env: *env
              resources:
                requests: {cpu: "8", memory: 16Gi}
                limits: {cpu: "8", memory: 16Gi}

    - groupName: trainer
      replicas: 0
      minReplicas: 0
      maxReplicas: 4
      rayStartParams:
        num-cpus: "0"  # So that a demand for rollouts never starts a GPU pod.
      template:
        spec:
          securityContext: *user
          tolerations:
            - {key: nvidia.com/gpu, operator: Exists, effect: NoSchedule}
          containers:
            - name: ray
              image: musik:latest
              env: *env
              resources:
                requests: {cpu: "4", memory: 16Gi, nvidia.com/gpu: "1"}
                limits: {cpu: "4", memory: 16Gi, nvidia.com/gpu: "1"}
