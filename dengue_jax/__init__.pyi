from ._errors import DengueJaxWarning as DengueJaxWarning
from ._errors import InputError as InputError
