"""Everything that shows a record: text, pictures, the report, equations and exports."""
