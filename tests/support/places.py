"""A store's place in a folder or in a bucket, so that one test serves both."""

import copy

import s3

import qiray
from qiray.shard.durable.bucket import _lock
from qiray.storage import list_files, locate, open_file, replacing
from qiray.storage import s3 as requests


class Folder:
    def __init__(self, path):
        self.path = path

    @property
    def location(self):
        return locate(self.path)

    def open(self, **options):
        return qiray.Store(self.path, **options)

    def beside(self, name):
        return Folder(self.path.with_name(name))

    def files(self):
        """Each file's bytes, by its name from the top."""
        return {file.name: self.read(file.name) for file in list_files(self.location)}

    def names(self, part=""):
        return [file.name for file in list_files(self.location) if part in file.name]

    def read(self, name):
        with open_file(self.location / name) as file:
            return file.read()

    def write(self, name, content):
        with replacing(self.location / name) as file:
            file.write(content)

    def delete(self, name):
        (self.path / name).unlink()


class Bucket(Folder):
    """Sets the AWS_* variables, and shortens the heartbeat in this process."""

    def __init__(self, monkeypatch):
        super().__init__(s3.server().url())
        for name, value in s3.server().variables.items():
            monkeypatch.setenv(name, value)
        monkeypatch.delenv("AWS_ENDPOINT_URL_S3", raising=False)
        monkeypatch.setattr(_lock, "BEAT_SECONDS", 0.3)

    def beside(self, name):
        other = copy.copy(self)
        other.path = f"{self.path}-{name}"
        return other

    def read(self, name):
        """In one request, since the lock keeps changing."""
        return bytes(requests.get(self.location / name).content)

    def delete(self, name):
        requests.delete([self.location / name])
