"""What the command line offers, read from the command line itself."""

from typer.main import get_command

from streamseg.cli import build_app


def flags_by_command():
    return {
        name: sorted(
            flag
            for parameter in command.params
            for flag in (*parameter.opts, *parameter.secondary_opts)
            if flag.startswith("--")
        )
        for name, command in get_command(build_app()).commands.items()
    }
