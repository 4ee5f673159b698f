from ._clinical import clinical as clinical
from ._saturated import saturated as saturated
from ._seasonal_eip import seasonal_eip as seasonal_eip
from ._sei_asei import sei_asei as sei_asei
from ._sei_asei_temperature import sei_asei_temperature as sei_asei_temperature
from ._sei_asei_thesis import sei_asei_thesis as sei_asei_thesis
from ._sex_structured import sex_structured as sex_structured
from ._two_strain import two_strain as two_strain
