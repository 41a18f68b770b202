"""The ``torchpfgpf`` command. Its flags and configs are public; its Python names are not."""
