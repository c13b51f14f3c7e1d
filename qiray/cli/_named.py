"""The commands start, list and stop."""

from typing import Any

import click

import qiray
from qiray.cli._data import describe_store
from qiray.cli._options import cluster_options, command, json_option, refuse_given
from qiray.cli._results import say_json
from qiray.cli._terminal import say, tell, working


def _name(ctx: click.Context, parameter: click.Parameter, text: str) -> str:
    return text.removeprefix("@")


@command("start")
@click.argument("name", callback=_name)
@click.option(
    "--path",
    metavar="FOLDER|URL",
    help="Keep it in a bucket, or a folder that every node sees. Default: memory.",
)
@click.option("--shards", type=int, metavar="N", help="The number of shard actors.")
@click.option("--columns", metavar="N|A,B,...", help="Make it dense, with this many columns or these names.")
@click.option("--row-type", type=click.Choice(["int", "str"]), help="Default: the first write decides.")
@click.option("--col-type", type=click.Choice(["int", "str"]), help="Default: the first write decides.")
@click.option("--cpus", type=float, help="CPUs that each shard reserves.")
@click.option("--memory", type=int, metavar="BYTES", help="Memory that each shard reserves.")
@click.option("--no-sync", is_flag=True, help="Do not wait for the disk: faster, unsafe if power fails.")
@json_option
@cluster_options
def start(
    name: str,
    columns: str | None,
    cpus: float | None,
    memory: int | None,
    no_sync: bool,
    as_json: bool,
    cluster: dict[str, Any],
    **options: Any,
) -> None:
    """Start a named store on a running Ray cluster.

    Other commands reach it as @NAME, and Python as qiray.connect(NAME). If it runs already with the same
    options, nothing happens.

    \b
      ray start --head
      qiray start ratings --path /data/ratings.qiray --shards 4
    """
    if options["path"] is None:
        refuse_given(["no_sync"], "needs --path.")
    if columns is not None:
        options["columns"] = int(columns) if columns.isdecimal() else columns.split(",")
    reserved = {key: value for key, value in (("num_cpus", cpus), ("memory", memory)) if value is not None}
    with working(f"Starting @{name}"):
        # This fails if there is no cluster. `Store` would start a private one, which ends with this process.
        running = name in qiray.list_stores(**cluster)
        with qiray.Store(
            backend="ray", name=name, sync=not no_sync, shard_options=reserved or None, **options, **cluster
        ) as store:
            state = store.info()
    tell(f"@{name} is running already." if running else f"Started @{name}.")
    if state.path is None:
        tell("It has no --path, so its contents go when it stops.")
    if as_json:
        say_json(describe_store(state))
    else:
        say(str(state))


@command("list")
@json_option
@cluster_options
def list_(as_json: bool, cluster: dict[str, Any]) -> None:
    """List the named stores of a Ray cluster."""
    with working("Asking the cluster"):
        names = qiray.list_stores(**cluster)
    if as_json:
        say_json({"stores": names})
    elif names:
        say("\n".join(f"@{name}" for name in names))
    else:
        tell("There are no named stores. `qiray start NAME` makes one.")


@command("stop")
@click.argument("name", callback=_name)
@cluster_options
def stop(name: str, cluster: dict[str, Any]) -> None:
    """Stop a named store.

    Its files are kept. A store without a --path loses its contents, so `qiray export` it first.
    """
    with working(f"Stopping @{name}"):
        qiray.shutdown_store(name, **cluster)
    tell(f"Stopped @{name}.")
