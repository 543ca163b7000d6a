from nsfd_core.schemes.reductions import Elementwise as Elementwise
