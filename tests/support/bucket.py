"""A real S3 server."""

import uuid

import fsspec
from moto.server import ThreadedMotoServer


class Bucket:
    """A server on loopback, which can fail and come back with its content."""

    def __init__(self, port):
        self.port, self.url = port, f"s3://test-{uuid.uuid4().hex}"
        self.start()
        self.files = fsspec.filesystem("s3", use_listings_cache=False)
        self.files.mkdir(self.url)

    def start(self):
        self.server = ThreadedMotoServer(ip_address="127.0.0.1", port=self.port, verbose=False)
        self.server.start()

    def stop(self):
        self.server.stop()

    def names(self):
        return sorted(name.split("/", 1)[1] for name in self.files.find(self.url))
