# RabbitMQ with the gateway as its only AMQP door. The broker checks passwords.
# Needs the Secret broker-tls and an image of your own: see docs/kubernetes.md.
apiVersion: v1
kind: ConfigMap
metadata:
  name: broker-rabbitmq
data:
  listener.conf: |
    listeners.tcp.default = 127.0.0.1:5672
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: broker-policy
data:
  policy.yaml: |
    rules:
      - name: own-queues
        send: ["${user}.*"]
        receive: ["${user}.*"]
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: broker
spec:
  serviceName: broker
  selector:
    matchLabels: {app: broker}
  template:
    metadata:
      labels: {app: broker}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9671"
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 60
      containers:
        - name: amqp-gw
          image: amqp-gw:local
          env:
            - {name: AMQP_GW_UPSTREAM, value: "amqp://127.0.0.1:5672"}
            - {name: AMQP_GW_UPSTREAM_DIALECT, value: rabbitmq}
            - {name: AMQP_GW_TLS_CERT, value: /etc/amqp-gw/tls/tls.crt}
            - {name: AMQP_GW_TLS_KEY, value: /etc/amqp-gw/tls/tls.key}
            - {name: AMQP_GW_POLICY_FILE, value: /etc/amqp-gw/policy/policy.yaml}
            # Without AMQP_GW_ADMIN_TOKEN, only health and metrics answer here.
            - {name: AMQP_GW_ADMIN, value: ":9671"}
          ports:
            - {name: amqps, containerPort: 5671}
            - {name: admin, containerPort: 9671}
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 5
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            timeoutSeconds: 5
          resources:
            requests: {cpu: 100m, memory: 64Mi}
            limits: {memory: 512Mi}
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          # Whole folders: a file mounted by subPath is never updated.
          volumeMounts:
            - {name: tls, mountPath: /etc/amqp-gw/tls, readOnly: true}
            - {name: policy, mountPath: /etc/amqp-gw/policy, readOnly: true}
        - name: rabbitmq
          image: rabbitmq:4
          lifecycle:
            preStop: # outlast the gateway's drain
              exec: {command: [sleep, "10"]}
          volumeMounts:
            - {name: rabbitmq, mountPath: /etc/rabbitmq/conf.d/20-listener.conf, subPath: listener.conf}
            - {name: data, mountPath: /var/lib/rabbitmq}
      volumes:
        - {name: tls, secret: {secretName: broker-tls}}
        - {name: policy, configMap: {name: broker-policy}}
        - {name: rabbitmq, configMap: {name: broker-rabbitmq}}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 1Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: broker
spec:
  clusterIP: None
  selector: {app: broker}
  ports:
    - {name: amqps, port: 5671, targetPort: amqps}
