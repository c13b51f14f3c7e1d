"""The medium that a location names."""

from pathlib import Path

from qiray.shard.durable._medium import Medium
from qiray.shard.durable.bucket._prefix import Prefix
from qiray.shard.durable.disk._directory import Directory
from qiray.storage import Location


def medium_at(location: Location) -> Medium:
    return Directory(location) if isinstance(location, Path) else Prefix(location)
