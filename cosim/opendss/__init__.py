"""The only code that talks to OpenDSS: loading, describing, translating and stepping."""
