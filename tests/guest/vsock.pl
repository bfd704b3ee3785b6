# vsock.pl PORT PATH: does what Firecracker does. A connection to the vsock port PORT is passed to
# the Unix socket PATH_PORT. Run it only in the guest, whose vsock leads nowhere but to itself.
use strict;
use warnings;
use IO::Socket::UNIX;
my ($port, $path) = @ARGV;
my ($AF_VSOCK, $CID_LOCAL) = (40, 1);

sub pass {
    my ($from, $to) = @_;
    return if fork;
    $to->autoflush(1);
    while (sysread $from, my $bytes, 1 << 16) { print {$to} $bytes or last }
    shutdown $_, 2 for $from, $to;
    exit;
}

local $SIG{CHLD} = "IGNORE";
socket my $listener, $AF_VSOCK, SOCK_STREAM, 0 or die "socket: $!\n";
bind $listener, pack "S x2 L L x4", $AF_VSOCK, $port, $CID_LOCAL or die "bind: $!\n";
listen $listener, 16 or die "listen: $!\n";
while (accept my $guest, $listener) {
    my $host = IO::Socket::UNIX->new("${path}_$port") or next;
    pass($guest, $host);
    pass($host, $guest);
}
