"""Reusing the processes of closed in-memory stores, since starting one takes far longer than most tests."""

from collections import defaultdict


class ActorRecycler:
    def __init__(self):
        self._idle = defaultdict(list)
        self._busy = {}

    def install(self, monkeypatch):
        from qiray.backends.ray import _handle, _launch

        self._start, self._stop = _launch.start_actor, _handle.stop
        monkeypatch.setattr(_launch, "start_actor", self.start)
        monkeypatch.setattr(_handle, "stop", self.stop)

    def start(self, kind, settings, *arguments):
        import ray

        from qiray.backends.ray._actors import CoordinatorActor
        from qiray.backends.ray._internals import connection

        if "name" in settings or settings.get("max_restarts"):
            return self._start(kind, settings, *arguments)
        # A killed coordinator restarts with its first arguments, so it can only stand in for its like.
        key = connection(), id(kind), arguments if kind is CoordinatorActor else None
        while self._idle[key]:
            actor = self._idle[key].pop()
            try:
                ray.get(actor.__ray_call__.remote(lambda instance: instance.__init__(*arguments)))
                break
            except ray.exceptions.RayActorError:
                continue
        else:
            actor = self._start(kind, settings, *arguments)
        self._busy[actor] = key
        return actor

    def stop(self, actors):
        actors = list(actors)
        self._stop([actor for actor in actors if actor not in self._busy])
        for actor in reversed(actors):
            if actor in self._busy:
                self._idle[self._busy.pop(actor)].append(actor)
