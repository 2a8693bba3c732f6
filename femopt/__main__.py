from femopt.cli.main import main

raise SystemExit(main())
