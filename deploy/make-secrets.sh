#!/bin/sh
# Make a private certificate authority, a certificate for each role, and the database's passwords.
#
#   deploy/make-secrets.sh [FOLDER]    the default is deploy/secrets
#
# What exists is kept: to renew a certificate, delete its identity.pem and run this again.
# DATABASE_HOST is one more DNS name for the database's certificate, for desks on other machines.
set -eu

folder=${1:-$(dirname "$0")/secrets}
days=397

# Containers run as other users, so the files are readable and the folder above keeps them private.
(umask 077 && mkdir -p "$folder")
cd "$folder"
chmod 700 .
umask 022
mkdir -p authority scheduler worker client postgres desk

# certificate NAME DAYS OPTION...: print a new key and its certificate.
certificate() {
    name=$1 lifetime=$2
    shift 2
    key=$(openssl genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256)
    (umask 077 && echo "$key" >authority/new.key)
    signed=$(openssl req -x509 -config /dev/null -key authority/new.key \
        -subj "/CN=valuation $name" -days "$lifetime" "$@")
    rm authority/new.key
    printf '%s\n%s\n' "$key" "$signed"
}

# issue ROLE USES NAMES
issue() {
    if [ ! -s "$1/identity.pem" ]; then
        certificate "$1" "$days" -CA authority/identity.pem -CAkey authority/identity.pem \
            -addext "basicConstraints=critical,CA:false" \
            -addext "keyUsage=critical,digitalSignature" \
            -addext "extendedKeyUsage=$2" -addext "subjectAltName=$3" >"$1/identity.pem"
    fi
}

# login USER ROLE...: a password for a database user, given to those roles as a libpq service.
login() {
    user=$1
    shift
    [ -s "postgres/$user.password" ] || openssl rand -hex 24 >"postgres/$user.password"
    for role in "$@"; do
        [ -s "$role/pg_service.conf" ] || printf '[valuation]\nuser=%s\npassword=%s\n' \
            "$user" "$(cat "postgres/$user.password")" >"$role/pg_service.conf"
        [ -s "$role/database-ca.pem" ] || cp authority/ca.pem "$role/database-ca.pem"
    done
}

if [ ! -s authority/identity.pem ]; then
    if [ -e authority/ca.pem ]; then
        echo "$folder/authority has lost its key: restore it, or start again in a new folder" >&2
        exit 1
    fi
    (umask 077 && certificate authority 3650 -addext "basicConstraints=critical,CA:true,pathlen:0" \
        -addext "keyUsage=critical,keyCertSign,cRLSign" >authority/identity.pem)
    openssl x509 -in authority/identity.pem -out authority/ca.pem
fi

# The scheduler and the workers call each other, so each is both a server and a client.
issue scheduler serverAuth,clientAuth DNS:scheduler
issue worker serverAuth,clientAuth DNS:worker
issue client clientAuth DNS:client
issue postgres serverAuth "DNS:postgres,DNS:localhost,IP:127.0.0.1${DATABASE_HOST:+,DNS:$DATABASE_HOST}"
for role in scheduler worker client; do
    cp authority/ca.pem "$role/ca.pem"
done

login postgres
login valuation worker client
login desk desk

echo "Secrets are in $folder, one folder for each role."
