"""Problems with finitely many unknowns: functions, and black boxes under a basis."""
