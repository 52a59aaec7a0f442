# A topology for "kkv init --topology FILE --dir OUT". This one runs on a single
# machine; for a real cluster, give each member its own host's address.
# Names are letters, digits, "_", "." and "-", and unique in the cluster.
regions:
  - name: us-east
    # Coordinates decide which copy is nearest, and where backups go.
    latitude: 39.04
    longitude: -77.49
    # How many ranges the region starts with. The default is one for every six drives.
    ranges: 1
    # Three servers survive the loss of one. Each also gossips, by TCP and UDP, on
    # the next port or at "gossip". "dir" defaults to OUT/data/NAME.
    # Health checks, metrics and the console are at "http": by default the port of
    # "addr" plus 1000, for software drives too. "http: off" leaves them out.
    servers:
      - {name: us-east-s1, addr: "127.0.0.1:7100", gossip: "127.0.0.1:7101", http: "127.0.0.1:8100"}
      - {name: us-east-s2, addr: "127.0.0.1:7102"}
      - {name: us-east-s3, addr: "127.0.0.1:7104"}
    # A drive holds one copy of one range. The rest are spares, for splits and recovery.
    # One with a "capacity" or a "dir" is a software drive, and gets a folder of files;
    # a hardware drive needs only its name and address. Drives with the same "host"
    # fail together; it defaults to the host in the address.
    drives:
      - {name: us-east-d1, addr: "127.0.0.1:7111", capacity: 1GiB}
      - {name: us-east-d2, addr: "127.0.0.1:7112", capacity: 1GiB}
      - {name: us-east-d3, addr: "127.0.0.1:7113", capacity: 1GiB}
      - {name: us-east-d4, addr: "127.0.0.1:7114", capacity: 1GiB}
      - {name: us-east-d5, addr: "127.0.0.1:7115", capacity: 1GiB}
      - {name: us-east-d6, addr: "127.0.0.1:7116", capacity: 1GiB}

  - name: eu-west
    latitude: 53.35
    longitude: -6.26
    servers:
      - {name: eu-west-s1, addr: "127.0.0.1:7200"}
      - {name: eu-west-s2, addr: "127.0.0.1:7202"}
      - {name: eu-west-s3, addr: "127.0.0.1:7204"}
    drives:
      - {name: eu-west-d1, addr: "127.0.0.1:7211", capacity: 1GiB}
      - {name: eu-west-d2, addr: "127.0.0.1:7212", capacity: 1GiB}
      - {name: eu-west-d3, addr: "127.0.0.1:7213", capacity: 1GiB}
      - {name: eu-west-d4, addr: "127.0.0.1:7214", capacity: 1GiB}
      - {name: eu-west-d5, addr: "127.0.0.1:7215", capacity: 1GiB}
      - {name: eu-west-d6, addr: "127.0.0.1:7216", capacity: 1GiB}

  - name: ap-south
    latitude: 19.08
    longitude: 72.88
    servers:
      - {name: ap-south-s1, addr: "127.0.0.1:7300"}
      - {name: ap-south-s2, addr: "127.0.0.1:7302"}
      - {name: ap-south-s3, addr: "127.0.0.1:7304"}
    drives:
      - {name: ap-south-d1, addr: "127.0.0.1:7311", capacity: 1GiB}
      - {name: ap-south-d2, addr: "127.0.0.1:7312", capacity: 1GiB}
      - {name: ap-south-d3, addr: "127.0.0.1:7313", capacity: 1GiB}
      - {name: ap-south-d4, addr: "127.0.0.1:7314", capacity: 1GiB}
      - {name: ap-south-d5, addr: "127.0.0.1:7315", capacity: 1GiB}
      - {name: ap-south-d6, addr: "127.0.0.1:7316", capacity: 1GiB}
