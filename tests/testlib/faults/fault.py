"""Which requests fail."""

from .disk import FLUSH


class Fault:
    """Fails the request with this number, counting from 0, or with None only counts.

    If the fault is for good, that request's first sector stays bad for every kind of request.
    After a flush, it is all flushes that fail.
    """

    def __init__(self, number=None, *, for_good=False):
        self.number = number
        self.for_good = for_good
        self.requests = 0
        self.victim = None
        self.failed_kinds = set()

    def __str__(self):
        lasting = "for good" if self.for_good else "once"
        return f"request {self.number} ({self.victim or 'never sent'}) fails {lasting}"

    def strikes(self, request):
        number, self.requests = self.requests, self.requests + 1
        if number == self.number:
            self.victim = request
        return self._note(request, number == self.number or self._is_bad(request))

    def lingers(self, request):
        """Like `strikes`, once the operation is over and no request is counted."""
        return self._note(request, self._is_bad(request))

    def _note(self, request, fails):
        if fails:
            self.failed_kinds.add(request.kind)
        return fails

    def _is_bad(self, request):
        if not (self.victim and self.for_good):
            return False
        if FLUSH in (request.kind, self.victim.kind):
            return request.kind == self.victim.kind
        return request.offset <= self.victim.offset < request.offset + request.length
