from apserver.cli import main

main()
