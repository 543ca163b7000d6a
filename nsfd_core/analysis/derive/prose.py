from nsfd_core.analysis.derive.latex import typeset as typeset
from nsfd_core.analysis.derive.latex import with_power_of_ten as with_power_of_ten
