from advantics.cli import main

main(prog_name="advantics")
