# kubectl apply -k deploy/kubernetes
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - service.yaml
  - alerts.yaml
  - archive.yaml
  - viewer.yaml
images:
  - name: spaam
    newName: spaam # the name under which you pushed the image
    newTag: 0.3.0
# A generated ConfigMap changes its name with its content, so a change of settings restarts the pods.
configMapGenerator:
  - name: spaam
    literals:
      - SPAAM_BOOTSTRAP_SERVERS=kafka:9092
