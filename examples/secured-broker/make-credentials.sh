#!/bin/sh
# Makes secrets/ beside this script: an authority, the broker's certificate, and a certificate and a password
# for each user. Run it again to add users; what exists is kept.
set -eu

fail() {
    echo "error: $1" >&2
    exit 2
}

[ $# -ge 2 ] || fail "usage: $0 BROKER_HOST USER...   for example: $0 localhost controller tank-1"
host=$1
shift
case $host in
    '' | *[!A-Za-z0-9.:-]*) fail "'$host' is neither a host name nor an IP address." ;;
    *:*) broker_name=IP:$host ;;
    *[!0-9.]*) broker_name=DNS:$host ;;
    *) broker_name=IP:$host ;;
esac
for user; do
    case $user in
        ca | broker) fail "the name '$user' is taken by this script's own files." ;;
        '' | [.-]* | *[!A-Za-z0-9_.-]*) fail "'$user': use letters, digits, '_', '.' or '-', and start with neither of the last two." ;;
    esac
done
for program in openssl mosquitto_passwd; do
    command -v $program > /dev/null || fail "$program is not installed."
done

umask 077
mkdir -p "$(dirname "$0")/secrets"
cd "$(dirname "$0")/secrets"
[ ! -e broker.host ] || [ "$(cat broker.host)" = "$host" ] ||
    fail "the broker's certificate is for $(cat broker.host). To replace it, delete secrets/broker.* first."

# certify NAME DAYS OPTION...: writes NAME.key and NAME.crt
certify() {
    name=$1 days=$2
    shift 2
    [ ! -e "$name.crt" ] || return 0
    openssl genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256 -out "$name.key"
    openssl req -config /dev/null -x509 -key "$name.key" -subj "/CN=$name" -days "$days" -out "$name.crt" \
        -addext subjectKeyIdentifier=hash "$@"
}

# sign NAME OPTION...
sign() {
    name=$1
    shift
    certify "$name" 825 -CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE \
        -addext authorityKeyIdentifier=keyid "$@"
}

certify ca 3650 -addext basicConstraints=critical,CA:TRUE -addext keyUsage=critical,keyCertSign,cRLSign
sign broker -addext extendedKeyUsage=serverAuth -addext "subjectAltName=$broker_name"
echo "$host" > broker.host
for user; do
    sign "$user" -addext extendedKeyUsage=clientAuth
    [ -e "$user.password" ] || openssl rand -hex 24 > "$user.password"
done

# Hashed in place, because a password on a command line shows in the list of processes.
for file in *.password; do
    echo "${file%.password}:$(cat "$file")"
done > passwords.new
mosquitto_passwd -U passwords.new
mv passwords.new passwords
echo "The credentials are in $PWD"
