from spaam_stream.cli import main

main()
