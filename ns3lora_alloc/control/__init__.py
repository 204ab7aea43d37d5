"""The network server: it learns links from uplinks and commands devices with LinkADRReq."""
