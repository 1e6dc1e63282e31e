"""From a specification and a panel to the record of a fit."""
