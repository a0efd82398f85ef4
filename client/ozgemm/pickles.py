"""Keeps earlier releases' pickles loading. They name each class by the module that then held it."""

import sys
from importlib import import_module

_MOVED = {
    "ozgemm.credentials": "ozgemm.protocol.credentials",
    "ozgemm.reports": "ozgemm.protocol.reports",
    "ozgemm.servers": "ozgemm.transport.servers",
}


def answer_to_old_names() -> None:
    sys.modules.update({old: import_module(new) for old, new in _MOVED.items()})
