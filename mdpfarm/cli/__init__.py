"""The command line. Private, apart from the commands and options themselves."""


def main() -> None:
    """Run the `mdpfarm` command."""
    try:
        from mdpfarm.cli._app import run

        run()
    except KeyboardInterrupt:  # It can arrive while the libraries are still loading.
        from mdpfarm.cli._exit import interrupted

        interrupted()
