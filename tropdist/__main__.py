from tropdist._cli.main import own_process

if __name__ == "__main__":
    own_process()
