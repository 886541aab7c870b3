"""`python -m fsr_torch`, and so `torchrun -m fsr_torch`."""

from fsr_torch.cli import main

if __name__ == "__main__":
    main()
