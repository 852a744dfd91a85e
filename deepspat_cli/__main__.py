"""`python -m deepspat_cli` is the `deepspat` command."""

from deepspat_cli.cli.app import main

if __name__ == "__main__":
    main()
