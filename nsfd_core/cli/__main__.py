from nsfd_core.cli import main

raise SystemExit(main())
