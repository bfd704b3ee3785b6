# lock.pl FILE try|wait|hold|test START LENGTH: takes, or asks about, a write lock.
use strict;
use warnings;
use Fcntl;
my ($path, $how, $start, $length) = @ARGV;
$| = 1;
open my $file, "+<", $path or die "$path: $!\n";
my $lock = pack "s s x4 q q i x4", F_WRLCK, 0, $start, $length, 0;
if ($how eq "test") {
    fcntl $file, F_GETLK, $lock or die "$!\n";
    my ($type, undef, $at, $bytes) = unpack "s s x4 q q", $lock;
    print $type == F_UNLCK ? "free\n" : "held $at $bytes\n";
    exit;
}
print fcntl($file, $how eq "wait" ? F_SETLKW : F_SETLK, $lock) ? "granted\n" : "refused\n";
sleep if $how eq "hold";
