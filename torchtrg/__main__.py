from torchtrg.cli import main

main(prog_name="torchtrg")
