from click.testing import CliRunner

from torchtrg.cli import main


def torchtrg(command, status=0):
    result = CliRunner().invoke(main, command.split(), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result
