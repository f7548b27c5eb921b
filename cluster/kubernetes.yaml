# A training job for the Dask Kubernetes operator. It needs:
#   - the image of cluster/Dockerfile, pushed where the cluster can pull it (set `image` below)
#   - a ReadWriteMany volume claim named tropdist, with the data in it
#   - cluster/make-certs.sh certs && kubectl create secret generic tropdist-tls --from-file=certs
# Then: kubectl apply -f cluster/kubernetes.yaml
# The dashboard: kubectl port-forward service/tropdist-scheduler 8787
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: tropdist
spec:
  job:
    spec:
      restartPolicy: OnFailure  # a new driver resumes
      terminationGracePeriodSeconds: 300  # time to checkpoint after SIGTERM
      securityContext: &user {runAsUser: 1000, fsGroup: 1000}
      volumes: &volumes
        - {name: work, persistentVolumeClaim: {claimName: tropdist}}
        - {name: tls, secret: {secretName: tropdist-tls}}
      containers:
        - name: driver
          image: &image tropdist:latest
          args: [tropdist, train, /work/data, --out, /work/run, --resume, --device, cuda, --workers, "4",
                 --scheduler, "tls://tropdist-scheduler:8786", --wait, "1800",
                 --tls-ca-file, /tls/ca.pem, --tls-cert, /tls/cert.pem, --tls-key, /tls/key.pem]
          volumeMounts: &mounts
            - {name: work, mountPath: /work}
            - {name: tls, mountPath: /tls, readOnly: true}
  cluster:
    spec:
      worker:
        replicas: 4
        spec:
          securityContext: *user
          volumes: *volumes
          containers:
            - name: worker
              image: *image
              args: [dask, cuda, worker, --name, $(DASK_WORKER_NAME), --protocol, tls, --no-dashboard,
                     --tls-ca-file, /tls/ca.pem, --tls-cert, /tls/cert.pem, --tls-key, /tls/key.pem]
              env:
                - {name: DASK_SCHEDULER_ADDRESS, value: "tls://tropdist-scheduler:8786"}  # the operator's own is tcp://
              resources:
                limits: {nvidia.com/gpu: "1", memory: 32Gi}
              volumeMounts: *mounts
      scheduler:
        spec:
          securityContext: *user
          volumes: *volumes
          containers:
            - name: scheduler
              image: *image
              args: [dask, scheduler, --protocol, tls,
                     --tls-ca-file, /tls/ca.pem, --tls-cert, /tls/cert.pem, --tls-key, /tls/key.pem]
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
              readinessProbe:
                tcpSocket: {port: http-dashboard}
              volumeMounts: *mounts
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: tropdist
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm}
            - {name: http-dashboard, protocol: TCP, port: 8787, targetPort: http-dashboard}
