from gnssrx.cli import main

main(prog_name="gnssrx")
