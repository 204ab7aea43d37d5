from ns3lora_alloc.cli.main import main

if __name__ == "__main__":
    main()
