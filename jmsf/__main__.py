from jmsf.cli.main import main

main()
