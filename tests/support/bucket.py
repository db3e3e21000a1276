"""A real S3 server."""

import threading
import uuid

import fsspec
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server
from werkzeug.wrappers import Request, Response


class Bucket:
    """A server that can stop and come back with its content, and that answers with whatever status `refuse` gives."""

    def __init__(self, port, host="127.0.0.1"):
        self.host, self.port, self.url = host, port, f"s3://test-{uuid.uuid4().hex}"
        self.refuse, self._moto = lambda request: None, DomainDispatcherApplication(create_backend_app)
        self.start()
        self.files = fsspec.filesystem("s3", use_listings_cache=False)
        self.files.mkdir(self.url)

    def start(self):
        self.server = make_server(self.host, self.port, self._answer, threaded=True)
        threading.Thread(target=self.server.serve_forever, args=[0.05], daemon=True).start()

    def stop(self):
        self.server.shutdown()
        self.server.server_close()

    def names(self):
        return sorted(name.split("/", 1)[1] for name in self.files.find(self.url))

    def _answer(self, environment, start_response):
        request = Request(environment, populate_request=False)
        if status := self.refuse(request):
            request.get_data()
            return Response(status=status)(environment, start_response)
        return self._moto(environment, start_response)
