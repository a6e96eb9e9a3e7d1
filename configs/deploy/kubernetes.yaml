# Three nodes and Memcached. Push the image that the Dockerfile builds, set `image`
# and `origin` below, and then:
#
#   kubectl create secret generic terrace \
#     --from-literal=gossip-key="$(terrace keygen)" --from-literal=admin-token="$(terrace keygen)"
#   kubectl apply -f kubernetes.yaml
#   kubectl exec terrace-0 -- terrace status
apiVersion: v1
kind: ConfigMap
metadata:
  name: terrace
data:
  terrace.toml: |
    origin = "http://my-app:80"

    [memory]
    size = "1GiB"

    [disk]
    size = "8GiB"

    [memcached]
    servers = ["terrace-memcached:11211"]

    [cluster]
    listen = ":7946"
    join = ["terrace-peers:7946"]
    keys = ["env:GOSSIP_KEY"]

    [admin]
    listen = ":8081"
    token = "env:ADMIN_TOKEN"
---
apiVersion: v1
kind: Service
metadata:
  name: terrace
spec:
  selector: {app: terrace}
  ports:
    - {name: http, port: 80, targetPort: http}
---
# Headless, so that its name resolves to every pod. A pod becomes ready by catching
# up with its peers, so they have to find each other before that.
apiVersion: v1
kind: Service
metadata:
  name: terrace-peers
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app: terrace}
  ports:
    - {name: gossip-tcp, port: 7946, protocol: TCP}
    - {name: gossip-udp, port: 7946, protocol: UDP}
    - {name: admin, port: 8081}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: terrace
spec:
  serviceName: terrace-peers
  replicas: 3
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app: terrace}
  template:
    metadata:
      labels: {app: terrace}
    spec:
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 90 # to drain, and to write memory to disk
      securityContext:
        runAsNonRoot: true
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: terrace
          image: registry.example.com/terrace:latest
          env:
            - name: TERRACE_CONFIG
              value: /etc/terrace/terrace.toml
            - name: TERRACE_DATA_DIR
              value: /var/lib/terrace/data
            - name: TERRACE_CLUSTER_ADVERTISE
              valueFrom: {fieldRef: {fieldPath: status.podIP}}
            - name: GOSSIP_KEY
              valueFrom: {secretKeyRef: {name: terrace, key: gossip-key}}
            - name: ADMIN_TOKEN
              valueFrom: {secretKeyRef: {name: terrace, key: admin-token}}
          ports:
            - {name: http, containerPort: 8080}
            - {name: admin, containerPort: 8081}
            - {name: gossip-tcp, containerPort: 7946, protocol: TCP}
            - {name: gossip-udp, containerPort: 7946, protocol: UDP}
          startupProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 2
          lifecycle:
            preStop:
              sleep: {seconds: 5} # until the Service sends no more connections; Kubernetes 1.30 or later
          resources:
            requests: {cpu: 500m, memory: 2Gi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/terrace, readOnly: true}
            - {name: data, mountPath: /var/lib/terrace}
      volumes:
        - name: config
          configMap: {name: terrace}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 10Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: terrace-memcached
spec:
  selector: {app: terrace-memcached}
  ports:
    - {name: memcached, port: 11211}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: terrace-memcached
spec:
  replicas: 1 # One Service must be one server. For more, list each in memcached.servers.
  strategy: {type: Recreate}
  selector:
    matchLabels: {app: terrace-memcached}
  template:
    metadata:
      labels: {app: terrace-memcached}
    spec:
      automountServiceAccountToken: false
      containers:
        - name: memcached
          image: memcached:1.6-alpine
          args: [memcached, -m, "1024"]
          ports:
            - {name: memcached, containerPort: 11211}
          resources:
            requests: {cpu: 100m, memory: 1200Mi}
            limits: {memory: 1200Mi}
---
# Memcached has no authentication, so only the nodes may reach it.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: terrace-memcached
spec:
  podSelector:
    matchLabels: {app: terrace-memcached}
  ingress:
    - from:
        - podSelector:
            matchLabels: {app: terrace}
