"""`fasttn info`."""

from argparse import Namespace

import fasttn

from . import summary
from .session import Session


def run(options: Namespace, session: Session) -> int:
    network = fasttn.load(options.network)
    return session.console.finish(summary.facts(network), summary.rows(network))
