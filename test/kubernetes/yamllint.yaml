extends: default
# Templates are not YAML until they are rendered. deploy/kubernetes/deployment.yaml is their output, and `helm lint` reads them.
ignore: |
  templates/
rules:
  document-start: disable
  line-length: {max: 140}
  comments: {min-spaces-from-content: 1}
  # Helm writes a list level with its key.
  indentation: {spaces: 2, indent-sequences: whatever}
