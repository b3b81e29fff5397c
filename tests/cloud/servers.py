"""Real servers on loopback: S3, a Kubernetes API server and the Dask operator. No pod can run on them."""

import json
import os
import secrets
import socket
import subprocess
import sys
import time
import urllib.request
from contextlib import ExitStack, contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
SERVERS = ROOT / ".servers/bin"

# Left to itself, kopf would first try the account of a cluster that the tests happen to run in.
_LOGIN = """
import kopf
kopf.on.login()(kopf.login_with_kubeconfig)
"""


def free_ports(count):
    with ExitStack() as stack:
        sockets = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [one.getsockname()[1] for one in sockets]


def environment(folder, **more):
    """Without the user's clusters, proxies and credentials."""
    path = os.pathsep.join([str(Path(sys.executable).parent), str(SERVERS), os.defpath])
    return {"PATH": path, "HOME": str(folder), "AWS_EC2_METADATA_DISABLED": "true", **more}


@contextmanager
def running(command, log, env):
    with open(log, "w") as file:
        process = subprocess.Popen(command, env=env, cwd=log.parent, stdout=file, stderr=subprocess.STDOUT)
    try:
        yield process
    finally:
        process.terminate()
        try:
            process.wait(5)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def eventually(find, what, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := find()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.3)
    return found


def fetch(url):
    """The body of a test server's page, or None if there is no good answer."""
    with suppress(OSError):
        return urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=30).read()


class S3:
    """MinIO, which can be killed and started again on the same data. ``env`` lets a process use it."""

    def __init__(self, folder, address=None):
        assert (SERVERS / "minio").exists(), "run scripts/install-servers.sh first"
        self.folder, self.address = folder, address or f"127.0.0.1:{free_ports(1)[0]}"
        self.secret, self._stack = secrets.token_hex(16), ExitStack()
        self.env = environment(
            folder,
            AWS_ENDPOINT_URL=f"http://{self.address}",
            AWS_ACCESS_KEY_ID="tester",
            AWS_SECRET_ACCESS_KEY=self.secret,
            AWS_DEFAULT_REGION="us-east-1",
        )
        self.options = {"endpoint_url": f"http://{self.address}", "key": "tester", "secret": self.secret}
        offline = dict.fromkeys(["MINIO_UPDATE", "MINIO_BROWSER", "MINIO_CALLHOME_ENABLE"], "off")
        self.settings = {"MINIO_ROOT_USER": "tester", "MINIO_ROOT_PASSWORD": self.secret, **offline}
        self.command = ["minio", "server", "data", "--address", self.address, "--certs-dir", "certs"]
        self.health = f"http://{self.address}/minio/health/cluster"

    def start(self):
        env = environment(self.folder, **self.settings)
        self._process = self._stack.enter_context(running(self.command, self.folder / "s3.log", env))
        eventually(lambda: fetch(self.health) is not None, "S3")

    def kill(self):
        self._process.kill()
        self._stack.close()


class Cluster:
    def __init__(self, folder):
        self.folder = folder
        self.env = environment(folder, KUBECONFIG=str(folder / "kubeconfig"))

    def run(self, *command, check=True, stdin=None):
        done = subprocess.run(
            command, env=self.env, cwd=self.folder, input=stdin, capture_output=True, text=True
        )
        assert not (check and done.returncode), done.stderr
        return done

    def get(self, kind, namespace):
        return json.loads(self.run("kubectl", "get", kind, "-n", namespace, "-o", "json").stdout)["items"]


@contextmanager
def api_server(folder):
    """An empty cluster that knows the operator's resources."""
    assert (SERVERS / "kube-apiserver").exists(), "run scripts/install-servers.sh first"
    cluster, token = Cluster(folder), secrets.token_hex(16)
    cluster.run("openssl", "genrsa", "-out", "account.key", "2048")
    request = (
        "openssl req -x509 -newkey rsa:2048 -nodes -days 2 -keyout tls.key -out tls.crt -subj /CN=localhost"
    )
    cluster.run(*request.split(), "-addext", "subjectAltName=IP:127.0.0.1")
    (folder / "tokens.csv").write_text(f"{token},admin,1,system:masters\n")
    ports = free_ports(3)
    clients, peers, api = (
        f"http://127.0.0.1:{ports[0]}",
        f"http://127.0.0.1:{ports[1]}",
        f"https://127.0.0.1:{ports[2]}",
    )
    config = {
        "apiVersion": "v1",
        "kind": "Config",
        "clusters": [
            {"name": "test", "cluster": {"server": api, "certificate-authority": f"{folder}/tls.crt"}}
        ],
        "users": [{"name": "test", "user": {"token": token}}],
        "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
        "current-context": "test",
    }
    (folder / "kubeconfig").touch(0o600)
    (folder / "kubeconfig").write_text(json.dumps(config))
    etcd = f"""etcd --data-dir=etcd --listen-client-urls={clients} --advertise-client-urls={clients}
        --listen-peer-urls={peers} --initial-advertise-peer-urls={peers} --initial-cluster=default={peers}"""
    server = f"""kube-apiserver --etcd-servers={clients} --bind-address=127.0.0.1 --secure-port={ports[2]}
        --advertise-address=127.0.0.1 --endpoint-reconciler-type=none --service-cluster-ip-range=10.0.0.0/24
        --tls-cert-file=tls.crt --tls-private-key-file=tls.key --token-auth-file=tokens.csv
        --authorization-mode=RBAC --service-account-issuer={api} --service-account-key-file=account.key
        --service-account-signing-key-file=account.key"""
    with (
        running(etcd.split(), folder / "etcd.log", cluster.env),
        running(server.split(), folder / "api.log", cluster.env),
    ):
        eventually(
            lambda: not cluster.run("kubectl", "get", "--raw=/readyz", check=False).returncode, "the API"
        )
        package = Path(find_spec("dask_kubernetes").origin).parent
        definitions = package / "operator/deployment/helm/dask-kubernetes-operator/crds"
        cluster.run("kubectl", "apply", "--server-side", "-f", str(definitions))
        # kubectl fails, rather than waits, while a definition has no conditions yet.
        wait = ("kubectl", "wait", "--for=condition=Established", "--timeout=120s", "crd", "--all")
        eventually(lambda: not cluster.run(*wait, check=False).returncode, "the definitions")
        yield cluster


def operator(cluster, namespace):
    (cluster.folder / "login.py").write_text(_LOGIN)
    command = f"kopf run --standalone --namespace={namespace} -m dask_kubernetes.operator.controller login.py"
    return running(command.split(), cluster.folder / "operator.log", cluster.env)
