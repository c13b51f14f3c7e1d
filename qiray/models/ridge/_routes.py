from qiray.models.ridge._ridge import ridge

__all__ = ["ridge"]
