# cuttable.pl SOCKET DIR: mounts over a connection that SIGTERM to this process cuts.
use strict;
use warnings;
use IO::Socket::UNIX;
my ($path, $dir) = @ARGV;
$^F = 255;
my $socket = IO::Socket::UNIX->new($path) or die "$path: $!\n";
my $fd = fileno $socket;
$SIG{TERM} = sub { shutdown $socket, 2; exit };
mkdir $dir;
system("mount", "-t", "9p", "-o", "trans=fd,rfdno=$fd,wfdno=$fd,version=9p2000.L", "granta", $dir) == 0 or die;
sleep;
