apiVersion: v2
name: aerocomp
description: One resumable `aerocomp run`, as a job of the Dask Kubernetes operator
type: application
version: 0.3.0
appVersion: "0.3.0"
