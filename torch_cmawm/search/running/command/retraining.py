"""A shell script that trains a trial's candidate again."""

import hashlib
import os
import shlex
from pathlib import Path

from torch_cmawm.search.records.trial import Trial
from torch_cmawm.search.running.command import grammars
from torch_cmawm.search.running.command.objective import Command, candidate_of, places

_RUN = "TORCHCMAWMRUN"  # stands for the name of the new folder, which only the script knows


def heading(trial: Trial) -> bytes:
    """The same whenever the script is of this trial."""
    search = trial.attempt.assignment.search_id
    return f"#!/bin/sh\n# Trains trial {trial.number} of the search {search} again.\n".encode()


def version(command: Command) -> bytes:
    """The same whenever the script is of this command."""
    digest = hashlib.sha256(ascii(command.identity.command).encode()).hexdigest()[:12]
    return f"# Each run gets a new folder, and any arguments are passed on. ({digest})\n".encode()


def script(command: Command, trial: Trial, home: Path) -> bytes:
    folder = str(home / "retrained" / _RUN)
    words = command.template.filled(candidate_of(trial), places(folder, trial))
    lines = ["set -e", f"cd {_quoted(os.getcwd())}"]
    if not command.template.places.isdisjoint(("config", "directory")):
        parent = os.path.dirname(folder)
        lines += [
            f"mkdir -p {_quoted(parent)}",
            f"run=$(mktemp -d {_quoted(os.path.join(parent, f'trial-{trial.number}-XXXXXX'))})",
            'echo "The folder of this run is $run" >&2',
            "run=${run##*/}",
        ]
    if "config" in command.template.places:
        config = grammars.as_yaml(command.config(trial), ascii_only=True).decode()
        lines.append(f"printf %s {shlex.quote(config)} > {_quoted(folder + '/config.yaml')}")
    lines.append("exec " + " \\\n    ".join([*map(_quoted, words), '"$@"']))
    return heading(trial) + version(command) + os.fsencode("\n".join(lines)) + b"\n"


def _quoted(word: str) -> str:
    return '"$run"'.join(part and shlex.quote(part) for part in word.split(_RUN)) or "''"
