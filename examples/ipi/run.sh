. ../slab/common.sh
apserver serve apserver.toml --ipi "shm:$name" --once &
sed "s/NAME/$name/" template.xml > input.xml
i-pi input.xml > i-pi.log
tail -n 3 run.out
