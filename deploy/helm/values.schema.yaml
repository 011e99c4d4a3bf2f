# The source of amqp-gw/values.schema.json. `test/kubernetes/run -update` writes that file, and adds the
# definition "settings" from schemas/settings.schema.json. What each value means is in amqp-gw/values.yaml.
$schema: http://json-schema.org/draft-07/schema#
title: Values of the amqp-gw chart
definitions:
  labels: {type: object, additionalProperties: {type: string}}
  strings: {type: array, items: {type: string}}
  objects: {type: array, items: {type: object}}
  named: {type: array, items: {type: object, required: [name], properties: {name: {type: string}}}}
  secretName: {type: string, maxLength: 253, pattern: "^([a-z0-9]([-.a-z0-9]*[a-z0-9])?)?$"}
  key: {type: string, maxLength: 253, pattern: "^[-._a-zA-Z0-9]+$"}
  duration: {type: string, pattern: "^([0-9.]+(s|m|h))*$"}
  port: {type: integer, minimum: 1, maximum: 65535}
  # The containers have no capability, and not every runtime opens the lower ports to them.
  podPort: {type: integer, minimum: 1024, maximum: 65535}
  image:
    type: object
    additionalProperties: false
    properties:
      repository: {type: string}
      tag: {type: string}
      digest: {type: string, pattern: "^(sha256:[0-9a-f]{64})?$"}
      pullPolicy: {enum: ["", Always, IfNotPresent, Never]}
  listener:
    type: object
    additionalProperties: false
    required: [port, containerPort]
    properties:
      enabled: {type: boolean}
      port: {$ref: "#/definitions/port"}
      containerPort: {$ref: "#/definitions/podPort"}
      nodePort: {$ref: "#/definitions/port"}
  probe:
    type: object
    propertyNames: {enum: [initialDelaySeconds, periodSeconds, timeoutSeconds, failureThreshold]}
    additionalProperties: {type: integer, minimum: 0}
  certManager:
    type: object
    additionalProperties: false
    required: [enabled]
    properties:
      enabled: {type: boolean}
      issuerRef:
        type: object
        propertyNames: {enum: [name, kind, group]}
        additionalProperties: {type: string}
      dnsNames: {$ref: "#/definitions/strings"}
      duration: {$ref: "#/definitions/duration"}
      renewBefore: {$ref: "#/definitions/duration"}
      privateKey: {type: object}
  service:
    type: object
    additionalProperties: false
    required: [type, externalTrafficPolicy]
    properties:
      type: {enum: [ClusterIP, LoadBalancer, NodePort]}
      annotations: {$ref: "#/definitions/labels"}
      externalTrafficPolicy: {enum: [Local, Cluster]}
      loadBalancerClass: {type: string}
      loadBalancerSourceRanges: {$ref: "#/definitions/strings"}
  podDisruptionBudget:
    type: object
    additionalProperties: false
    required: [maxUnavailable]
    properties:
      enabled: {type: boolean}
      # With 0, no node could ever be drained.
      maxUnavailable: {type: [integer, string], minimum: 1, pattern: "^([1-9][0-9]?|100)%$"}

type: object
additionalProperties: false
required: [image, tls, listeners, adminPort, service, replicaCount, shutdownDelaySeconds, podDisruptionBudget, probes,
           redis, sacred, serviceMonitor, prometheusRule, dashboard]
properties:
  redis:
    type: object
    additionalProperties: false
    required: [image, passwordKey]
    properties:
      <<: &pod
        existingSecret: {$ref: "#/definitions/secretName"}
        resources: {type: object}
        podAnnotations: {$ref: "#/definitions/labels"}
        podLabels: {$ref: "#/definitions/labels"}
        podSecurityContext: {type: object}
        priorityClassName: {type: string}
        nodeSelector: {$ref: "#/definitions/labels"}
        tolerations: {$ref: "#/definitions/objects"}
        affinity: {type: object}
      enabled: {type: boolean}
      passwordKey: {$ref: "#/definitions/key"}
      image: {$ref: "#/definitions/image"}

  <<: &server
    <<: *pod
    settings: {$ref: "#/definitions/settings"}
    files: {type: object, propertyNames: {$ref: "#/definitions/key"}, additionalProperties: {type: string}}
    extraSecrets: {type: array, uniqueItems: true, items: {allOf: [{$ref: "#/definitions/secretName"}, {minLength: 1}]}}
    adminPort: {$ref: "#/definitions/podPort"}
    service: {$ref: "#/definitions/service"}
    replicaCount: {type: integer, minimum: 0}
    shutdownDelaySeconds: {type: integer, minimum: 0}
    podDisruptionBudget: {$ref: "#/definitions/podDisruptionBudget"}
    serviceAccountName: {type: string}
    automountServiceAccountToken: {type: boolean}
    topologySpreadConstraints: {$ref: "#/definitions/objects"}
    extraEnv: {$ref: "#/definitions/named"}
    extraVolumes: {$ref: "#/definitions/named"}
    extraVolumeMounts: {allOf: [{$ref: "#/definitions/named"}, {items: {required: [mountPath]}}]}

  # A parent chart passes these two to its dependencies.
  global: {type: object}
  enabled: {type: boolean}

  image: {$ref: "#/definitions/image"}
  imagePullSecrets: {$ref: "#/definitions/named"}
  fullnameOverride: {type: string, maxLength: 48, pattern: "^([a-z]([-a-z0-9]*[a-z0-9])?)?$"}
  commonLabels: {$ref: "#/definitions/labels"}
  # An empty file must not turn the policy off.
  policy: {type: [string, "null"], minLength: 1}
  securityContext: {type: object}
  tls:
    type: object
    additionalProperties: false
    required: [certManager]
    properties:
      existingSecret: {$ref: "#/definitions/secretName"}
      certManager: {$ref: "#/definitions/certManager"}
  listeners:
    type: object
    propertyNames: {enum: [amqps, amqp, wss, ws]}
    additionalProperties: {$ref: "#/definitions/listener"}
  probes:
    type: object
    propertyNames: {enum: [startup, readiness, liveness]}
    additionalProperties: {$ref: "#/definitions/probe"}

  sacred:
    type: object
    additionalProperties: false
    required: [tls, listeners, adminPort, service, replicaCount, shutdownDelaySeconds, podDisruptionBudget]
    properties:
      <<: *server
      enabled: {type: boolean}
      checkLogins: {type: boolean}
      tls:
        type: object
        additionalProperties: false
        required: [caKey, certManager]
        properties:
          existingSecret: {$ref: "#/definitions/secretName"}
          caKey: {$ref: "#/definitions/key"}
          certManager: {$ref: "#/definitions/certManager"}
      listeners:
        type: object
        additionalProperties: false
        required: [sacred]
        properties:
          sacred: {allOf: [{$ref: "#/definitions/listener"}, {propertyNames: {enum: [port, containerPort, nodePort]}}]}

  serviceMonitor:
    type: object
    additionalProperties: false
    properties:
      enabled: {type: boolean}
      labels: {$ref: "#/definitions/labels"}
      interval: {$ref: "#/definitions/duration"}
      relabelings: {$ref: "#/definitions/objects"}
      metricRelabelings: {$ref: "#/definitions/objects"}
  prometheusRule:
    type: object
    additionalProperties: false
    properties:
      enabled: {type: boolean}
      labels: {$ref: "#/definitions/labels"}
      alertLabels: {$ref: "#/definitions/labels"}
      disabled: {$ref: "#/definitions/strings"}
  dashboard:
    type: object
    additionalProperties: false
    properties:
      enabled: {type: boolean}
      labels: {$ref: "#/definitions/labels"}
      annotations: {$ref: "#/definitions/labels"}
