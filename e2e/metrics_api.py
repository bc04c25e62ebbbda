"""The lab's stand-in for metrics-server: it serves the kubelets' own readings as metrics.k8s.io, for autoscalers.

metrics_api.py ADDRESS PORT CERTIFICATE KEY
"""

import json
import ssl
import subprocess
import sys
from collections.abc import Iterator
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any
from urllib.parse import parse_qs, urlsplit

Json = dict[str, Any]

VERSION = "metrics.k8s.io/v1beta1"
PODS = {"name": "pods", "singularName": "", "namespaced": True, "kind": "PodMetrics", "verbs": ["list"]}


def kubectl(*arguments: str) -> Json:
    answer: Json = json.loads(subprocess.run(["kubectl", *arguments], check=True, capture_output=True).stdout)
    return answer


def pod_metrics(namespace: str, selector: str) -> Iterator[Json]:
    listed = kubectl("get", "pods", f"--namespace={namespace}", f"--selector={selector}", "--output=json")["items"]
    pods = {pod["metadata"]["uid"]: pod["metadata"] for pod in listed}
    for worker in {pod["spec"]["nodeName"] for pod in listed if "nodeName" in pod["spec"]}:
        summary = kubectl("get", "--raw", f"/api/v1/nodes/{worker}/proxy/stats/summary?only_cpu_and_memory=true")
        for reading in summary["pods"]:
            pod, containers = pods.get(reading["podRef"]["uid"]), reading["containers"]
            if pod and containers and all("usageNanoCores" in each.get("cpu", {}) for each in containers):
                yield {
                    "metadata": {field: pod[field] for field in ("name", "namespace", "labels")},
                    "timestamp": containers[0]["cpu"]["time"],
                    "window": "10s",
                    "containers": [{"name": each["name"], "usage": usage(each)} for each in containers],
                }


def usage(container: Json) -> Json:
    return {"cpu": f"{container['cpu']['usageNanoCores']}n", "memory": str(container["memory"]["workingSetBytes"])}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        url = urlsplit(self.path)
        match url.path.removeprefix(f"/apis/{VERSION}").split("/"):
            case [""]:
                self.answer({"kind": "APIResourceList", "groupVersion": VERSION, "resources": [PODS]})
            case ["", "namespaces", namespace, "pods"]:
                items = pod_metrics(namespace, parse_qs(url.query).get("labelSelector", [""])[0])
                self.answer({"kind": "PodMetricsList", "apiVersion": VERSION, "items": list(items)})
            case _:
                self.send_error(404)

    def answer(self, body: Json) -> None:
        self.send_response(200)
        self.send_header("Content-Type", "application/json")
        self.end_headers()
        self.wfile.write(json.dumps(body).encode())


if __name__ == "__main__":
    address, port, certificate, key = sys.argv[1:]
    server = ThreadingHTTPServer((address, int(port)), Handler)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(certificate, key)
    server.socket = tls.wrap_socket(server.socket, server_side=True)
    server.serve_forever()
