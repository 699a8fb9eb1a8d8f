# A fixed size from mdpfarm, for p95=2 at up to 20 requests a second. It assumes Poisson arrivals,
# service times exponential:mean=0.5, and queue routing.
# This needs no metric. Setting replicas: 14 with no autoscaler does the same.
apiVersion: "autoscaling/v2"
kind: "HorizontalPodAutoscaler"
metadata:
  name: "my-service"
spec:
  scaleTargetRef:
    apiVersion: "apps/v1"
    kind: "Deployment"
    name: "my-service"
  minReplicas: 14
  maxReplicas: 14
